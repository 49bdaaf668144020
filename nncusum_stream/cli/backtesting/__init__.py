"""The parts of `backtest`: known incidents, the outcome of each setting, and the report."""
