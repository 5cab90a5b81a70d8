"""Every speed and memory claim, measured beside its target: `make compare`."""
