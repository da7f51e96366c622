problem:
  name: <Queues>
horizon: null
optimum: null
seed: 0
iterations: 4
minutes: null
rounds: 1
warm_start: null
device: auto
devices: 1
precision: auto
compile: false
memory_mb: 256
network:
  width: 16
  value_width: 16
  depth: 3
  heads: independent
improvement:
  states: 128
  estimator: one-step
  stages: 3
  samples: 5
  temperature: 0.2
evaluation:
  kind: optimistic
  states: 256
  trace: 0.7
  exploration: 0.2
  discount: null
fitting:
  learning_rate: 0.01
  policy_batch: 32
  value_batch: 32
  policy_epochs: 2
  value_epochs: 1
scoring:
  episodes: 32
  final_episodes: 100
rollout:
  samples: 20
  truncate: null
  terminal: zero
  steps: 1
  certainty_equivalent: false
  order: fixed
  groups: null
  first_improvement: false
  delay: 0
  links: null
  base: base
  guess: base
