"""Reading tables however they were saved, and writing files that are never half there."""
