"""SeMIS as the paper prints it, and its two baselines, over one ladder."""
