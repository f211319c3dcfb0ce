"""The trial model: design, prewhitening and the ridge fit. Arrays in, arrays out."""
