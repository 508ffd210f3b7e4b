/* Fuzzes the parsers that need no state: quantities, policies, ACLs, the layout of every kind of message, the
 * escaping of names for a terminal, and the mount table. */
#include "cli/common/mount_table.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"
#include "copse/fs/acl.h"
#include "core/proto/message.h"
#include "core/replica/policy.h"
#include "target.h"

#include <jansson.h>
#include <stdlib.h>
#include <string.h>

static void read_quantities(const char *text)
{
	uint32_t number;
	uint64_t bytes;
	usec time;

	if (number_parse(text, 2, 99, &number))
		assert(number >= 2 && number <= 99);
	if (size_parse(text, &bytes))
		assert(bytes >= 1 && bytes <= BYTES_MAX);
	if (time_parse(text, &time))
		assert(time >= MILLISECONDS(1) && time <= TIME_MAX);
}

/* Normalizing a value a second time must not change it. */
static void read_policies(struct slice value)
{
	static const char *const names[] = {POLICY_PREFIX "degree", POLICY_PREFIX "shadows",
					    POLICY_PREFIX "window", POLICY_PREFIX "root"};
	struct view *view = view_bootstrap(&(struct volume){0}, &(struct profile){.name = "peer"});

	for (size_t i = 0; i < COUNT(names); i++) {
		struct xattr_change xattr = {.name = slice_of_text(names[i]), .value = value};
		char once[POLICY_TEXT_MAX], twice[POLICY_TEXT_MAX];

		if (policy_normalize(view, &xattr, once) < 0)
			continue;
		int error = policy_normalize(view, &xattr, twice);

		assert(!error && strcmp(once, twice) == 0);
	}
	view_free(view);
}

static void read_acl(struct slice bytes)
{
	if (!acl_valid(bytes))
		return;
	struct buffer *acl = buffer_of(bytes);
	uint32_t mode = ~acl_mode(bytes) & 0777;

	acl_set_mode(acl->data, acl->size, mode);
	assert(acl_valid(buffer_slice(acl)) && acl_mode(buffer_slice(acl)) == mode);
	buffer_unref(acl);
}

/* A decoded message can be encoded again, and the next peer decodes the same message. */
static void read_message(struct slice bytes)
{
	struct message message;

	if (!message_decode(bytes, &message))
		return;
	struct buffer *once = message_encode(&message);
	bool decoded = message_decode(buffer_slice(once), &message);
	struct buffer *twice = message_encode(&message);

	assert(decoded && slice_equal(buffer_slice(once), buffer_slice(twice)));
	buffer_unref(once);
	buffer_unref(twice);
}

static void escape_name(const char *name)
{
	char *shown = text_escape(name);
	json_t *utf8 = json_string(shown);

	assert(utf8);
	for (const char *at = shown; *at; at++)
		assert((uint8_t)*at >= ' ' && *at != 0x7f);
	json_decref(utf8);
	free(shown);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *text = strndup((const char *)data, size);

	read_quantities(text);
	read_policies(slice_of(data, size));
	read_acl(slice_of(data, size));
	read_message(slice_of(data, size));
	escape_name(text);
	mount_parse(text, &(struct mount_entry){0});
	free(text);
	return 0;
}
