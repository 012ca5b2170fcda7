"""Getting chains ready for a guarantee: tune, pilot, burn in, and check."""
