"""The primal-dual filter line-search method. It sees a problem only as a `Form`."""
