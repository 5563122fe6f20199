// Shows the tray icon of `handlerd session` in the top bar, since GNOME has no tray.
import Gio from 'gi://Gio';
import GLib from 'gi://GLib';
import St from 'gi://St';
import * as Main from 'resource:///org/gnome/shell/ui/main.js';
import * as PanelMenu from 'resource:///org/gnome/shell/ui/panelMenu.js';

const NAME = 'org.handlerd.Indicator';
const MENU = 'com.canonical.dbusmenu';

async function call(path, api, method, signature, ...values) {
    const reply = await Gio.DBus.session.call(NAME, path, api, method,
        new GLib.Variant(signature, values), null, Gio.DBusCallFlags.NO_AUTO_START, -1, null);
    return reply.recursiveUnpack();
}

export class Indicator {
    constructor() {
        this._button = new PanelMenu.Button(0.5, 'handlerd');
        this._icon = new St.Icon({style_class: 'system-status-icon'});
        this._button.add_child(this._icon);
        this._button.hide();
        Main.panel.addToStatusArea('handlerd', this._button);

        const update = () => this._update().catch(() => this._button?.hide());
        const noteTray = present => () => {
            this._hasTray = present; // another extension has added one, which shows the icon
            update();
        };
        const watch = (name, ...then) => Gio.DBus.session.watch_name(name, 0, ...then);
        this._watches = [
            watch(NAME, update, update),
            watch('org.kde.StatusNotifierWatcher', noteTray(true), noteTray(false)),
        ];
        this._subscription = Gio.DBus.session.signal_subscribe(NAME, MENU, 'LayoutUpdated', null,
            null, Gio.DBusSignalFlags.NONE, update);
        this._modeChanges = Main.sessionMode.connect('updated', update);
    }

    destroy() {
        this._watches.forEach(id => Gio.DBus.session.unwatch_name(id));
        Gio.DBus.session.signal_unsubscribe(this._subscription);
        Main.sessionMode.disconnect(this._modeChanges);
        this._button.destroy();
        this._button = null;
    }

    async _update() {
        const [item] = await call('/StatusNotifierItem', 'org.freedesktop.DBus.Properties',
            'GetAll', '(s)', 'org.kde.StatusNotifierItem');
        const [, [,, entries]] = await call('/Menu', MENU, 'GetLayout', '(iias)', 0, -1, []);
        if (!this._button)
            return;
        this._icon.icon_name = `${item.IconName}-symbolic`;
        this._button.menu.removeAll();
        for (const [id, {label, enabled}] of entries) {
            const choose = () => call('/Menu', MENU, 'Event', '(isvu)', id, 'clicked',
                new GLib.Variant('i', 0), 0).catch(logError);
            this._button.menu.addAction(label.replaceAll('__', '_'), choose).sensitive = enabled;
        }
        this._button.visible =
            item.Status !== 'Passive' && !this._hasTray && !Main.sessionMode.isLocked;
    }
}
