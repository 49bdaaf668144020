"""`accept`: from a user's request to rows on the reference topic, and from those to the ledger."""
