"""The verbs: check the call, run the method, report."""
