"""Refits of one data set, and the intervals that come from them."""
