"""Alerts: the patches of loss that are new, confirmed or withdrawn since a version or a day."""
