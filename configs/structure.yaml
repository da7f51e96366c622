# inspect and repair 5 components that crack, of which 4 must hold
problem: {name: structure, components: 5, needed: 4}
minutes: 2
