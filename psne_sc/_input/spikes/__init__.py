"""Spike times and trials, from the forms in which they are kept to windows on one clock.

pynwb, pynapple, Neo and polars are never imported: whoever holds their objects has done so.
"""
