problem:
  name: <Boats>
horizon: null
optimum: null
seed: 0
iterations: 2
minutes: null
rounds: 1
warm_start: null
device: auto
devices: 1
precision: auto
compile: false
memory_mb: 256
network:
  width: 8
  value_width: 8
  depth: 3
  heads: independent
  features: derived
  sees_base: true
improvement:
  states: 16
  agents: 2
  estimator: one-step
  stages: 3
  samples: 5
  independent: false
  temperature: 0.15
  step: 0.5
evaluation:
  kind: optimistic
  states: 64
  trace: 0.7
  exploration: 0.2
  discount: 0.6
fitting:
  learning_rate: 0.01
  policy_batch: 4
  value_batch: 32
  policy_epochs: 2
  value_epochs: 1
  replay: 4
  value_replay: 1
scoring:
  episodes: 4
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
