"""One run, from files to files: its record, region series and trial betas. No Nipype is here."""
