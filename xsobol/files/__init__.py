"""What users bring and take away: input files, tables, external programs and results."""
