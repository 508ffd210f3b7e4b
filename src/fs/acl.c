/* Implements ACLs on the kernel's xattr layout: a header, then entries of one size. */
#include "copse/fs/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <string.h>

#define HEADER_BYTES sizeof(struct posix_acl_xattr_header)
#define ENTRY_BYTES sizeof(struct posix_acl_xattr_entry)
#define CLASSES 3 /* Other, group and owner, in the order of their bits in a mode. */

static struct posix_acl_xattr_entry entry_at(struct slice acl, size_t at)
{
	struct posix_acl_xattr_entry entry;

	memcpy(&entry, acl.data + at, sizeof(entry));
	return entry;
}

/* The offset of the first entry with this tag, or 0. */
static size_t find(struct slice acl, uint16_t tag)
{
	for (size_t at = HEADER_BYTES; at < acl.size; at += ENTRY_BYTES)
		if (le16toh(entry_at(acl, at).e_tag) == tag)
			return at;
	return 0;
}

static size_t find_class(struct slice acl, int who)
{
	const uint16_t tags[CLASSES] = {ACL_OTHER, acl_extended(acl) ? ACL_MASK : ACL_GROUP_OBJ,
					ACL_USER_OBJ};

	return find(acl, tags[who]);
}

bool acl_valid(struct slice acl)
{
	struct posix_acl_xattr_header header;

	if (acl.size < HEADER_BYTES || acl.size > ACL_BYTES_MAX || (acl.size - HEADER_BYTES) % ENTRY_BYTES)
		return false;
	memcpy(&header, acl.data, sizeof(header));
	return le32toh(header.a_version) == POSIX_ACL_XATTR_VERSION && find(acl, ACL_USER_OBJ) &&
	       find(acl, ACL_GROUP_OBJ) && find(acl, ACL_OTHER) &&
	       (acl_extended(acl) || (!find(acl, ACL_USER) && !find(acl, ACL_GROUP)));
}

bool acl_extended(struct slice acl)
{
	return find(acl, ACL_MASK) != 0;
}

uint32_t acl_mode(struct slice acl)
{
	uint32_t mode = 0;

	for (int who = 0; who < CLASSES; who++)
		mode |= (le16toh(entry_at(acl, find_class(acl, who)).e_perm) & 7U) << (3 * who);
	return mode;
}

void acl_set_mode(uint8_t *acl, size_t size, uint32_t mode)
{
	for (int who = 0; who < CLASSES; who++) {
		size_t at = find_class(slice_of(acl, size), who);
		struct posix_acl_xattr_entry entry = entry_at(slice_of(acl, size), at);

		entry.e_perm = htole16((mode >> (3 * who)) & 7);
		memcpy(acl + at, &entry, sizeof(entry));
	}
}
