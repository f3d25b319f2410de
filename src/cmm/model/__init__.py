"""What is monitored: expressions, polynomials, inputs. Knows nothing of records or time steps."""
