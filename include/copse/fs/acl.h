/* Reads and edits POSIX ACLs in the form of their xattrs. A file's mode decides its ACL's owner, mask and
 * other entries. They are filled in when the ACL is read, so a chmod on any peer need not rewrite the ACL. */
#ifndef COPSE_FS_ACL_H
#define COPSE_FS_ACL_H

#include "copse/core/util/base.h"

#define ACL_ACCESS_XATTR "system.posix_acl_access"
#define ACL_DEFAULT_XATTR "system.posix_acl_default"
#define ACL_BYTES_MAX 4096 /* The kernel reads and writes an ACL through one page. */

/* Whether the ACL is well formed. The functions below require that. */
bool acl_valid(struct slice acl);
/* Whether the ACL says more than a mode can. */
bool acl_extended(struct slice acl);
/* The nine permission bits that the ACL stands for. */
uint32_t acl_mode(struct slice acl);
/* Change the ACL as chmod(2) does. */
void acl_set_mode(uint8_t *acl, size_t size, uint32_t mode);

#endif
