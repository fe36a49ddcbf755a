"""Sweeps over worlds and settings: plan, run, store, summarise and draw."""
