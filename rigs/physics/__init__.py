"""From equations to fast code that simulates them."""
