"""Books, effective-dated look-up and factor formulas. Pure."""
