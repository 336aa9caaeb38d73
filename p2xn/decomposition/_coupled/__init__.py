"""The paper, and nothing else: unfoldings, μ, starts and Algorithm 1. It knows no peaks."""
