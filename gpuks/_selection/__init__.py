"""From statistics and p-values to kept columns: rules, corrections and warnings about power."""
