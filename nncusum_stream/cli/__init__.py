"""Commands, embedded services and terminal output."""
