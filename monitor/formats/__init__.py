"""Network models in (`records`) and out (a file for each format), and models and events as `text`."""
