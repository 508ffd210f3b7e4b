/* The pins of `copse pin`. A pin is this peer's own. It covers a file, or all that is below a directory now
 * or later. A pin also stays with the file's names, since editors save by making a new file. */
#ifndef COPSE_CORE_CACHE_PINS_H
#define COPSE_CORE_CACHE_PINS_H

#include "core/cache/missing.h"
#include "core/cache/source.h"

struct pins {
	struct replica *replica;
	const struct content_source *source;
	struct missing *missing;

	bool any;         /* There is a pinned file or a pinned name. */
	bool need_review; /* See pins_request_review(). */
};

void pins_open(struct pins *pins);

/* Pin the file, and list it to be fetched. */
void pins_add(struct pins *pins, file_id file);
void pins_remove(struct pins *pins, file_id file);
/* Pin or unpin the file's present names, one in each directory. */
void pins_set_names(struct replica *replica, file_id file, bool pinned);
/* The file has left the replica. This removes its pin, and those of the names in it. */
void pins_note_dropped(struct pins *pins, file_id file);

/* Whether the file itself is pinned. */
bool pins_have(struct replica *replica, file_id file);
/* Whether a directory above it is pinned. */
bool pins_inherited(struct replica *replica, file_id file);
/* Whether the file or a directory above it is pinned. */
bool pins_cover(struct pins *pins, file_id file);

/* If the name is pinned, pin the file that has it now. An edge that does not know the name asks its host. */
void pins_review_name(struct pins *pins, file_id directory, struct slice name);
/* The same for all pinned names. */
void pins_review_names(struct pins *pins);
/* Directories may have moved, so what the pins cover may have changed. pinning_run() sees to it. */
void pins_request_review(struct pins *pins);

#endif
