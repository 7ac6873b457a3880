core = files(
  # Numerics
  'chi_square.f90', 'coarse.f90', 'constants.f90', 'elementwise.f90', 'interrupt.f90', 'lattice.f90', 'linalg.f90',
  'normal.f90', 'panels.f90', 'random.f90', 'request.f90', 'sobol.f90', 'spherical.f90',
  # Rectangles
  'box.f90', 'box_sampling.f90', 'coarse_conditioning.f90', 'conditioning.f90', 'guides.f90', 'low_dimension.f90',
  'guided_normal.f90', 'pairs.f90', 'plackett.f90', 'rectangle.f90',
  # Clusters
  'cdf_route.f90', 'choices.f90', 'cluster.f90', 'hybrid.f90', 'integrand.f90', 'laplace.f90', 'propagation.f90',
  'quadrature.f90', 'rows.f90', 'samplers.f90', 'shared_noise.f90', 'sites.f90', 'weighted_route.f90',
  # Nested and sparse clusters
  'branch.f90', 'nested.f90', 'sparse.f90', 'tree.f90',
  # Entry points
  'genz.f90', 'many_clusters.f90', 'many_rectangles.f90', 'ranrth.f90', 'records.f90', 'shard.f90',
)

# No -ffast-math: limits may be infinite. -frecursive keeps local arrays out of static storage, for threads.
flags = [
  '-fopenmp-simd', '-fno-trapping-math', '-fno-math-errno', '-fwrapv', '-frecursive', '-fno-ipa-cp-clone',
  '-fno-semantic-interposition', '-ffree-line-length-none', '-finline-matmul-limit=100000',
  '--param=max-inline-insns-auto=400',  # the loops of normal.f90 vectorise only once its elementals are inlined
  '--param=max-unswitch-insns=400',      # and shed the branches that do not change within them
  '-Wno-unused-dummy-argument',  # RANRTH's work array
  '-Wno-uninitialized', '-Wno-maybe-uninitialized',  # gfortran raises these for every allocatable array
]
variants = {'baseline': []}
if get_option('bounds_checks')
  flags += ['-O2', '-fcheck=bounds,do,mem,pointer']
elif host_machine.cpu_family() == 'x86_64'
  variants += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mavx512bw', '-mfma', '-mtune=skylake-avx512',
               '-mprefer-vector-width=512'],
  }
endif

numpy = run_command(
  py, '-c', 'import numpy, numpy.f2py; print(numpy.get_include()); print(numpy.f2py.get_include())',
  check: true,
).stdout().strip().split('\n')
includes = ['-I' + numpy[0], '-I' + numpy[1]]
f2py_runtime = custom_target(
  output: 'fortranobject.c',
  command: [py, '-c', 'import shutil, sys; shutil.copy(*sys.argv[1:])', numpy[1] / 'fortranobject.c', '@OUTPUT@'],
)

# The whole core is built for each instruction set, and mixprobit/_native.py imports the best.
# The baseline build doubles as the library that Fortran programs link.
foreach name, instructions : variants
  wrapper = custom_target(
    input: 'binding.f90',
    output: '_core_@0@module.c'.format(name),
    command: [py, '-m', 'numpy.f2py', '@INPUT@', '-m', '_core_' + name, '--lower', '--quiet', '--build-dir', '@OUTDIR@'],
  )
  linkable = name == 'baseline'
  library = static_library(
    linkable ? 'mixprobit' : 'core_' + name, core, linkable ? ['legacy.f90', 'never_interrupted.f90'] : [],
    fortran_args: flags + instructions + ['-fvisibility=hidden'],
    install: linkable,
    install_dir: py.get_install_dir() / 'mixprobit' / 'lib',
    install_tag: 'python-runtime',
  )
  py.extension_module(
    '_core_' + name, 'binding.f90', 'host.f90', 'host.c', wrapper, f2py_runtime,
    c_args: includes,
    fortran_args: flags + instructions + ['-fvisibility=hidden'],
    link_with: library,
    link_language: 'fortran',
    install: true,
    subdir: 'mixprobit',
  )
endforeach
