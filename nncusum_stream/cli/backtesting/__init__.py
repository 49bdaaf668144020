"""This package has the parts of `backtest`: known incidents, outcomes and the report."""
