"""Figures: tables and arrays in, matplotlib figures out. Nothing here touches pyplot."""
