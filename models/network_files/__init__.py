"""Reading the files of road_network.py, as people and spreadsheets save them."""
