"""`reduce`: an intermediate model, truncated afresh at each p."""
