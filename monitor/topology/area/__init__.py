"""An area of many transformers: `division` gives each meter's phase and transformer, and `report` joins the trees."""
