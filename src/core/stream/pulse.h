/* Pulses, from level 2 on. A pulse is what one peer knows of the heads of all streams, and how old that
 * knowledge is at most. A voter hears every root, and puts a pulse in its heartbeats to the members that ask.
 * A host does so for its edges. Only heads that have moved are listed, so a root that does not write costs
 * nobody a byte. */
#ifndef COPSE_CORE_STREAM_PULSE_H
#define COPSE_CORE_STREAM_PULSE_H

#include "core/stream/stream.h"

/* Write the pulse for a contact, as a delta from the last one on its route. */
void pulse_compose(struct streams *streams, struct contact *to, struct wire *wire);
/* Take in a pulse that was composed at `composed` or later. False if it is malformed. */
bool pulse_receive(struct streams *streams, struct contact *from, struct slice bytes, usec composed);

#endif
