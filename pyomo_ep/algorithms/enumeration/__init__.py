"""Every solution of the KKT system, by branch and prune."""
