"""Rules say which movements of a feature matter, and maintenance windows when none does."""
