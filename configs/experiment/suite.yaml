# @package _global_
# The benchmark suite. The assumptions hold in all but the last two problems.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(1000,1010)
      solver: two_stage,linear,neural
      env: base,covariates_10,covariates_40,sensors_30,icu,small,late,greedy,greedy_covariates,actions_8,tangle_16,tangle_40,triage,retention,cui,cui_60,miao_1,miao_3,miao_3_large,miao_5,miao_16,actions_80,dosing,dosing_once,demand,demand_large,therapy,regimes,sticky,reads
