/* A pin is this peer's own. It covers a file, or all that is below a directory now or later. */
#ifndef COPSE_CORE_CACHE_PINS_H
#define COPSE_CORE_CACHE_PINS_H

#include "copse/core/util/base.h"

struct peer;

struct pins {
	bool any;
	bool need_review; /* Directories have moved, so what is pinned may have changed. */
	usec due;
};

bool pins_cover(struct peer *peer, file_id file);
void pins_open(struct peer *peer);
/* A pin also stays with its name, since editors save by making a new file. This looks who has that name now.
 */
void pins_review_name(struct peer *peer, file_id directory, struct slice name);
void pins_review_names(struct peer *peer);
void pins_drop(struct peer *peer, file_id file);
bool pins_have(struct peer *peer, file_id file);
bool pins_inherited(struct peer *peer, file_id file);
void pins_remove(struct peer *peer, file_id file);
void pins_add(struct peer *peer, file_id file);
void pins_set_names(struct peer *peer, file_id file, bool pinned);

#endif
