"""This package is the worker's side of `accept`, by which a user declares observations normal.

The rows and the decision are written to the reference topic. That topic's reader then enters the
decision in the ledger, the list of acceptances in Redis.
"""
