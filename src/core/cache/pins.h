/* A pin is this peer's own. It covers a file, or all that is below a directory now or later. */
#ifndef COPSE_CORE_CACHE_PINS_H
#define COPSE_CORE_CACHE_PINS_H

#include "core/cache/missing.h"
#include "core/cache/source.h"

struct pins {
	struct replica *replica;
	const struct content_source *source;
	struct missing *missing;

	bool any;
	bool need_review; /* Directories have moved, so what is pinned may have changed. */
};

bool pins_cover(struct pins *pins, file_id file);
void pins_open(struct pins *pins);
/* A pin also stays with its name, since editors save by making a new file. This looks who has that name now.
 */
void pins_review_name(struct pins *pins, file_id directory, struct slice name);
void pins_review_names(struct pins *pins);
void pins_note_dropped(struct pins *pins, file_id file);
bool pins_have(struct replica *replica, file_id file);
bool pins_inherited(struct replica *replica, file_id file);
void pins_remove(struct pins *pins, file_id file);
void pins_add(struct pins *pins, file_id file);
void pins_set_names(struct replica *replica, file_id file, bool pinned);

/* Directories may have moved, so what the pins cover may have changed. */
void pins_request_review(struct pins *pins);

#endif
