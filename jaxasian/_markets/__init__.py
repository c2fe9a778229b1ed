"""The markets, which put forwards, dynamics and currencies together. They only describe."""
