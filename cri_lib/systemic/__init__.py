"""Systemic importance: the network of forward-looking default correlations, and CriSIFI (report 7)."""
