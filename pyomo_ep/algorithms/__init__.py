"""A folder for each family of methods, and the driver that they share. No Pyomo here."""
