source: simulator
seed: ${seed}
burn_in: null # null: none, or with a horizon the environment's own
