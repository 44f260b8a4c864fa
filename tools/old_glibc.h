/* Binds libm's functions to their oldest versions, so that a wheel built here loads with glibc 2.17. */
#if defined(__x86_64__)
#define OLDEST(name) __asm__(".symver " #name "," #name "@GLIBC_2.2.5");
#else
#define OLDEST(name) __asm__(".symver " #name "," #name "@GLIBC_2.17");
#endif

OLDEST(exp)
OLDEST(expf)
OLDEST(log)
OLDEST(logf)
OLDEST(pow)
OLDEST(powf)
