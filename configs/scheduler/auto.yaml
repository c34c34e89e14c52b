_target_: null # as trainer.schedule says
