"""The cluster and the load of test_soak.py."""
