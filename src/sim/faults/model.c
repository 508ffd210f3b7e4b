/* Implements the model as a list of files in memory. */
#include "sim/faults/model.h"

#include "core/replica/inodes.h"
#include "sim/faults/ordered_records.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

struct file {
	file_id id;
	uint32_t mode, names;
	size_t size;
	uint8_t *bytes;
	struct file *parent;       /* Meaningful only for a directory. */
	struct file *entries[128]; /* Indexed by name, which is one letter. */
	struct table xattrs;
};

struct model {
	size_t count;
	struct file *files[OPERATIONS_MAX];
};

static struct file *add_file(struct model *model, file_id id, uint32_t mode)
{
	return model->files[model->count++] =
		       duplicate(&(struct file){.id = id, .mode = mode}, sizeof(struct file));
}

struct model *model_new(void)
{
	struct model *model = allocate(sizeof(*model));

	add_file(model, TOP_DIRECTORY, S_IFDIR | 0755)->names = 1;
	return model;
}

void model_free(struct model *model)
{
	for (size_t i = 0; i < model->count; i++) {
		free(model->files[i]->bytes);
		table_clear(&model->files[i]->xattrs);
		free(model->files[i]);
	}
	free(model);
}

static struct file *find(const struct model *model, file_id id)
{
	for (size_t i = 0; i < model->count; i++)
		if (model->files[i]->id == id)
			return model->files[i];
	return NULL;
}

bool model_has(const struct model *model, file_id file)
{
	return find(model, file);
}

uint64_t model_size(const struct model *model, file_id file)
{
	return find(model, file) ? find(model, file)->size : 0;
}

static void resize(struct file *file, size_t size)
{
	file->bytes = reallocate(file->bytes, size, 1);
	if (size > file->size)
		memset(file->bytes + file->size, 0, size - file->size);
	file->size = size;
}

static void write_bytes(struct file *file, size_t offset, struct slice data)
{
	resize(file, GREATER(file->size, offset + data.size));
	if (data.size)
		memcpy(file->bytes + offset, data.data, data.size);
}

static void set_entry(struct file *directory, struct slice name, struct file *file)
{
	struct file **entry = &directory->entries[name.data[0]];

	if (*entry)
		(*entry)->names--;
	*entry = file;
	if (file) {
		file->names++;
		file->parent = directory;
	}
}

static bool is_empty(const struct file *directory)
{
	for (size_t i = 0; i < COUNT(directory->entries); i++)
		if (directory->entries[i])
			return false;
	return true;
}

static bool is_ancestor(const struct file *ancestor, const struct file *directory)
{
	for (; directory && S_ISDIR(ancestor->mode); directory = directory->parent)
		if (directory == ancestor)
			return true;
	return false;
}

static const char *rename_entry(struct file *from, struct file *to, const struct change *change)
{
	struct file *moved = from ? from->entries[change->from_name.data[0]] : NULL,
		    *replaced = to->entries[change->name.data[0]];
	bool swap = change->flags & RENAME_SWAP;

	if (!moved || (swap && !replaced))
		return "it renames what is not there";
	if (is_ancestor(moved, to) || (swap && is_ancestor(replaced, from)))
		return "it makes a cycle";
	if (replaced && !swap &&
	    ((change->flags & RENAME_IF_FREE) || !is_empty(replaced) ||
	     S_ISDIR(replaced->mode) != S_ISDIR(moved->mode)))
		return "it replaces what it must not";
	set_entry(to, change->name, moved);
	set_entry(from, change->from_name, swap ? replaced : NULL);
	return NULL;
}

static const char *change_directory(struct model *model, struct file *directory, const struct change *change,
				    file_id created)
{
	struct file *file = directory->entries[change->name.data[0]];

	if (directory->names == 0)
		return "its directory was removed";
	if (change->kind == CHANGE_RENAME)
		return rename_entry(find(model, change->from), directory, change);
	if (change->kind == CHANGE_UNLINK || change->kind == CHANGE_RMDIR) {
		if (!file || S_ISDIR(file->mode) != (change->kind == CHANGE_RMDIR) || !is_empty(file))
			return "it removes what it must not";
		set_entry(directory, change->name, NULL);
		return NULL;
	}
	if (file || find(model, created))
		return "its name or inode number was taken";
	file = change->kind == CHANGE_LINK ? find(model, change->child)
					   : add_file(model, created, change->mode);
	if (change->kind == CHANGE_LINK && (!file || file->names == 0))
		return "it links a file that has no name";
	write_bytes(file, 0, change->data);
	set_entry(directory, change->name, file);
	return NULL;
}

static void set_attributes(struct file *file, const struct change *change)
{
	const struct xattr_change *xattr = &change->xattrs[0];

	if (change->flags & SET_SIZE)
		resize(file, change->length);
	if (change->flags & SET_MODE)
		file->mode = (file->mode & S_IFMT) | change->mode;
	if (xattr->name.size) {
		struct buffer *name = buffer_of(xattr->name),
			      *value = xattr->remove ? NULL : buffer_of(xattr->value);

		buffer_unref(table_swap(&file->xattrs, name, value));
		buffer_unref(name);
		buffer_unref(value);
	}
}

const char *model_apply(struct model *model, const struct operation *operation, file_id created)
{
	const struct change *change = &operation->change;
	struct file *file = find(model, change->file);

	/* The creation of the file was lost. Nothing that survives may be moved into such a directory. */
	if (!file)
		return change->kind == CHANGE_RENAME && find(model, change->from)
			       ? "it moves a file into a lost directory"
			       : NULL;
	switch (change->kind) {
	case CHANGE_WRITE:
		write_bytes(file, change->flags & WRITE_AT_END ? file->size : change->offset, change->data);
		return NULL;
	case CHANGE_ALLOCATE:
		resize(file, GREATER(file->size, change->offset + change->length));
		memset(file->bytes + change->offset, 0, change->length);
		return NULL;
	case CHANGE_SET:
		set_attributes(file, change);
		return NULL;
	case CHANGE_LOCK:
		return NULL;
	default:
		return change_directory(model, file, change, created);
	}
}

static const char *compare_xattrs(const struct file *file, struct replica *replica, const struct inode *inode)
{
	size_t listed = 0;
	struct slice value;

	for (size_t i = 0; i < file->xattrs.count; i++) {
		const struct row *row = &file->xattrs.rows[i];

		listed += row->key->size + 1;
		if (replica_xattr(replica, file->id, buffer_slice(row->key), &value) != 0 ||
		    !slice_equal(value, buffer_slice(row->value)))
			return "an xattr differs";
	}
	return listed == inode->xattr_bytes ? NULL : "the list of xattrs differs";
}

static const char *compare_entries(const struct file *file, struct replica *replica,
				   const struct inode *inode)
{
	uint32_t names = 0, subdirectories = 0;
	struct entry entry = {0}, found;

	for (size_t i = 0; i < COUNT(file->entries); i++) {
		names += file->entries[i] != NULL;
		subdirectories += file->entries[i] && S_ISDIR(file->entries[i]->mode);
	}
	for (; replica_next_entry(replica, file->id, entry.cookie, &entry); names--) {
		const struct file *named = file->entries[entry.name.data[0]];

		if (!named || named->id != entry.file ||
		    replica_lookup(replica, file->id, entry.name, &found) != 0 || found.file != entry.file)
			return "a directory entry differs";
	}
	if (names != 0)
		return "a directory entry is missing";
	return inode_nlink(inode) == (S_ISDIR(file->mode) ? 2 + subdirectories : file->names)
		       ? NULL
		       : "a link count differs";
}

static const char *compare_file(const struct file *file, struct node *node)
{
	struct replica *replica = peer_replica(node->peer);
	struct inode inode;
	bool held = replica_stat(replica, file->id, &inode) == 0;

	if (held != (file->names > 0))
		return held ? "a file with no name is still held" : "a file is missing";
	if (!held)
		return NULL;
	struct buffer *content = file_content(node, &inode);
	bool same =
		S_ISDIR(inode.mode) || slice_equal(buffer_slice(content), slice_of(file->bytes, file->size));
	const char *difference = compare_xattrs(file, replica, &inode);

	buffer_unref(content);
	if (!same || inode.mode != file->mode)
		return same ? "a mode differs" : "the content of a file differs";
	return difference ? difference : compare_entries(file, replica, &inode);
}

const char *model_compare(const struct model *model, struct node *node, file_id *where)
{
	struct inode inode = {.id = RENAME_TOKEN};

	for (size_t i = 0; i < model->count; i++) {
		const char *difference = compare_file(model->files[i], node);

		*where = model->files[i]->id;
		if (difference)
			return difference;
	}
	while (inode_next(peer_replica(node->peer), inode.id, &inode)) {
		*where = inode.id;
		if (!find(model, inode.id))
			return "a file is held whose making was lost";
	}
	return NULL;
}
