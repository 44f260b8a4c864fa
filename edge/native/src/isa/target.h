/* What each file of this folder begins with. Such a file compiles the kernels for one instruction set. The functions
 * between BEGIN_TARGET and END_TARGET may use that set, with no flag on the command line. */
#include <math.h>

#include "../program.h"
#include "../readings.h"
#include "../tdc.h"

#if !defined(__clang__) && (!defined(__GNUC__) || __GNUC__ < 9)
#error "libcelltide needs GCC 9 or later, or clang: its kernels use __builtin_convertvector."
#endif

#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define BEGIN_TARGET(features) PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(features) PRAGMA(GCC target(features))
#define END_TARGET
#endif
