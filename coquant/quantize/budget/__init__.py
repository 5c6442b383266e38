"""Measures what noise costs at each site, and shares the bytes among the sites."""
