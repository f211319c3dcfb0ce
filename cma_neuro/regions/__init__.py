"""Masks, spheres and atlases, and their mean series from images that are read as streams."""
