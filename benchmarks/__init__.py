"""The asv suite, the quick pytest-benchmark suite, and the comparison with baselines and peers."""
