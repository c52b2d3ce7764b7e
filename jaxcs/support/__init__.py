"""What every floor may use: messages, limits, derivatives, and times as people write them."""
