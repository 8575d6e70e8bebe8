"""The engine on smart-meter data as utilities have them, read from a file by the product's own reader."""
