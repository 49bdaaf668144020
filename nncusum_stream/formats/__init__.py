"""Records and files in, alarm records and dead letters out."""
