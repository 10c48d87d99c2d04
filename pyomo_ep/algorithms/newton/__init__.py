"""Newton-type methods on the KKT system."""
