/* `copse scrub`: reading all content that this peer is to hold, and fetching anew what is damaged. */
#ifndef COPSE_CORE_CACHE_SCRUB_H
#define COPSE_CORE_CACHE_SCRUB_H

#include <stdbool.h>
#include <stdint.h>

#endif
