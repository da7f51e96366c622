problem:
  name: <Filters>
horizon: null
optimum: null
seed: 0
iterations: 8
minutes: null
rounds: 1
round_seconds: null
warm_start: null
device: auto
workers: 1
devices: 1
precision: fp32
compile: false
memory_mb: 256
network:
  width: 8
  value_width: 8
  depth: 2
  heads: independent
  features: derived
  smooth: false
  sees_base: true
improvement:
  q_factors: simulated
  states: 64
  agents: 3
  estimator: one-step
  stages: 3
  samples: 8
  independent: false
  selective: false
  temperature: 0.05
  step: 0.5
evaluation:
  kind: optimistic
  states: 512
  trace: 0.7
  stages: 8
  exploration: 0.2
  discount: 0.999
fitting:
  learning_rate: 0.01
  weight_decay: 0.3
  policy_batch: 16
  value_batch: 32
  policy_epochs: 4
  value_epochs: 4
  replay: 4
  value_replay: 1
scoring:
  episodes: 4
  stages: 240
  final_episodes: 4
rollout:
  samples: 20
  truncate: null
  terminal: zero
  steps: 1
  certainty_equivalent: false
  order: fixed
  groups: null
  radius: null
  refinements: 3
  first_improvement: false
  delay: 0
  links: null
  base: base
  guess: base
