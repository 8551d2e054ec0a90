"""`model_mismatch`: test the model at every time scale, find the cause, and advise a spec."""
